<!-- A base that drives in any direction, in a room whose outer walls it knows. -->
<mujoco>
  <option timestep="0.02" integrator="implicitfast"/>
  <default><geom type="box" solref="0.05 1"/></default>
  <worldbody>
    <geom pos="0 2.5 0.2" size="3 0.05 0.2"/>
    <geom pos="0 -2.5 0.2" size="3 0.05 0.2"/>
    <geom pos="3 0 0.2" size="0.05 2.5 0.2"/>
    <geom pos="-3 0 0.2" size="0.05 2.5 0.2"/>
    <body name="rover" pos="-2.2 0 0.2">
      <joint name="x" type="slide" axis="1 0 0"/>
      <joint name="y" type="slide" axis="0 1 0"/>
      <geom type="sphere" size="0.18" mass="10"/>
    </body>
  </worldbody>
  <actuator>
    <position joint="x" kp="600" kv="155" forcerange="-150 150"/>
    <position joint="y" kp="600" kv="155" forcerange="-150 150"/>
  </actuator>
</mujoco>
