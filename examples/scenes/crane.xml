<!-- An arm of three joints whose servos sag under gravity. -->
<mujoco>
  <option timestep="0.01" integrator="implicitfast"/>
  <default>
    <joint armature="0.05"/>
    <geom type="capsule" size="0.025" density="500"/>
    <position kp="150" dampratio="1" forcerange="-25 25"/>
  </default>
  <worldbody>
    <geom type="plane" size="1 1 0.1"/>
    <body name="turret" pos="0 0 0.3">
      <joint name="slew" axis="0 0 1" range="-150 150"/>
      <geom fromto="0 0 -0.25 0 0 0" size="0.04"/>
      <body name="boom">
        <joint name="luff" axis="0 1 0" range="-100 30"/>
        <geom fromto="0 0 0 0.35 0 0"/>
        <body name="jib" pos="0.35 0 0">
          <joint name="fold" axis="0 1 0" range="0 140"/>
          <geom fromto="0 0 0 0.3 0 0"/>
          <site name="hook" pos="0.3 0 0"/>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator><position joint="slew"/><position joint="luff"/><position joint="fold"/></actuator>
  <keyframe><key qpos="-0.9 -0.4 1.2"/></keyframe>
</mujoco>
