<!-- The left arm of a PR2 in primitive geoms, without its counterbalance. A joint's user data is
     the part of its range that is split into bins. -->
<mujoco model="pr2_left_arm">
  <compiler angle="radian"/>
  <size nuser_jnt="2"/>
  <default>
    <joint actuatorfrcrange="-30 30"/>
    <geom type="capsule" size="0.04" contype="0" conaffinity="0"/>
  </default>
  <worldbody>
    <body name="shoulder">
      <joint name="shoulder_pan" axis="0 0 1" range="-0.7146 2.2854" user="-0.57 2.13"/>
      <inertial mass="25.80" pos="0 0 0" diaginertia="0.8 0.8 0.25"/>
      <geom fromto="0 0 -0.2 0 0 0.05" size="0.08"/>
      <body name="shoulder_yoke" pos="0.1 0 0">
        <joint name="shoulder_lift" axis="0 1 0" range="-0.5236 1.3963" user="-0.36 1.29"/>
        <inertial mass="2.75" pos="0.022 0 0" diaginertia="0.02 0.02 0.02"/>
        <body name="upper_arm">
          <joint name="upper_arm_roll" axis="1 0 0" range="-0.8 3.9" user="-0.65 2.2"/>
          <inertial mass="6.118" pos="0.2105 0 0" diaginertia="0.02 0.08 0.08"/>
          <geom fromto="0 0 0 0.4 0 0" size="0.06"/>
          <body name="elbow" pos="0.4 0 0">
            <joint name="elbow" axis="0 1 0" range="-2.3213 0" user="-2.13 -0.15"/>
            <inertial mass="1.903" pos="0.010 0 0" diaginertia="0.004 0.004 0.004"/>
            <body name="forearm">
              <joint name="forearm_roll" axis="1 0 0"/>
              <inertial mass="2.690" pos="0.1807 0 0" diaginertia="0.004 0.02 0.02"/>
              <geom fromto="0 0 0 0.321 0 0"/>
              <body name="wrist" pos="0.321 0 0">
                <joint name="wrist_flex" axis="0 1 0" range="-2.18 0" user="-2.02 -0.1"
                       actuatorfrcrange="-10 10"/>
                <inertial mass="0.614" pos="-0.002 0 0" diaginertia="0.0005 0.0005 0.0005"/>
                <body name="gripper">
                  <joint name="wrist_roll" axis="1 0 0" actuatorfrcrange="-10 10"/>
                  <inertial mass="1.135" pos="0.085 0 0" diaginertia="0.001 0.003 0.003"/>
                  <geom fromto="0 0 0 0.16 0 0" size="0.025"/>
                  <body name="tool" pos="0.18 0 0"/>
                </body>
              </body>
            </body>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
  <contact>
    <!-- The real upper arm swings within a fork of the shoulder, which a capsule cannot show. -->
    <exclude body1="shoulder" body2="upper_arm"/>
  </contact>
</mujoco>
