<!-- A differential-drive base: two wheels that take a speed, and a skid at each end. -->
<mujoco>
  <option timestep="0.01" integrator="implicitfast"/>
  <default>
    <default class="wheel">
      <joint axis="0 1 0" armature="0.005"/>
      <geom type="sphere" size="0.06" mass="0.3"/>
    </default>
    <default class="skid"><geom type="sphere" size="0.02" condim="1" priority="1" mass="0.05"/></default>
    <velocity kv="1" ctrlrange="-12 12" forcerange="-1 1"/>
  </default>
  <worldbody>
    <geom type="plane" size="3 3 0.1"/>
    <body name="cart" pos="-1 0 0.06">
      <freejoint/>
      <geom type="cylinder" pos="0 0 0.02" size="0.18 0.04" mass="4"/>
      <geom class="skid" pos="0.14 0 -0.039"/>
      <geom class="skid" pos="-0.14 0 -0.039"/>
      <body pos="0 0.12 0" childclass="wheel"><joint name="left"/><geom/></body>
      <body pos="0 -0.12 0" childclass="wheel"><joint name="right"/><geom/></body>
    </body>
  </worldbody>
  <actuator><velocity joint="left"/><velocity joint="right"/></actuator>
</mujoco>
