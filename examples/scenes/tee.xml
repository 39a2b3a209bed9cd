<!-- A finger on two slides with plain motors, and a T-shaped block that lies free on the floor. -->
<mujoco>
  <option timestep="0.01" integrator="implicitfast"/>
  <default><geom friction="0.4" solref="0.03 1"/></default>
  <worldbody>
    <geom type="plane" size="1 1 0.1"/>
    <body name="finger" pos="-0.3 0 0.02">
      <joint name="x" type="slide" axis="1 0 0" range="-0.3 0.9"/>
      <joint name="y" type="slide" axis="0 1 0" range="-0.6 0.6"/>
      <geom type="sphere" size="0.015" mass="1"/>
    </body>
    <body name="tee" pos="-0.1 0 0.02">
      <freejoint/>
      <geom type="box" pos="0.04 0 0" size="0.02 0.08 0.02" mass="0.12"/>
      <geom type="box" pos="-0.04 0 0" size="0.06 0.02 0.02" mass="0.09"/>
    </body>
  </worldbody>
  <actuator>
    <motor joint="x" ctrlrange="-20 20"/>
    <motor joint="y" ctrlrange="-20 20"/>
  </actuator>
</mujoco>
