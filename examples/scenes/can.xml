<!-- A finger on two slides, and a can that stands free on the floor. -->
<mujoco>
  <option timestep="0.01" integrator="implicitfast"/>
  <default><geom friction="0.3" solref="0.03 1"/></default>
  <worldbody>
    <geom type="plane" size="1 1 0.1"/>
    <body name="finger" pos="-0.3 0.05 0.02">
      <joint name="x" type="slide" axis="1 0 0" range="-0.3 0.9"/>
      <joint name="y" type="slide" axis="0 1 0" range="-0.6 0.6"/>
      <geom type="sphere" size="0.015" mass="0.5"/>
    </body>
    <body name="can" pos="-0.2 0 0.025">
      <freejoint/>
      <geom type="cylinder" size="0.04 0.025" mass="0.3"/>
    </body>
  </worldbody>
  <actuator>
    <position joint="x" kp="400" kv="30" forcerange="-10 10"/>
    <position joint="y" kp="400" kv="30" forcerange="-10 10"/>
  </actuator>
</mujoco>
