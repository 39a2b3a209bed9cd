<?xml version="1.0"?>
<!-- Six turning joints on a lift, with a gripper whose fingers are held. -->
<robot name="lift_arm">
  <link name="base">
    <collision>
      <origin xyz="0 0 0.1"/>
      <geometry><cylinder radius="0.11" length="0.2"/></geometry>
    </collision>
  </link>
  <link name="lift">
    <collision>
      <origin xyz="0 0 0"/>
      <geometry><cylinder radius="0.06" length="0.4"/></geometry>
    </collision>
  </link>
  <link name="turret">
    <collision>
      <origin xyz="0 0 0.05"/>
      <geometry><cylinder radius="0.07" length="0.1"/></geometry>
    </collision>
  </link>
  <link name="upper_arm">
    <collision>
      <origin xyz="0 0 0.19"/>
      <geometry><cylinder radius="0.045" length="0.38"/></geometry>
    </collision>
  </link>
  <link name="elbow">
    <collision>
      <origin xyz="0 0 0.06"/>
      <geometry><cylinder radius="0.04" length="0.12"/></geometry>
    </collision>
  </link>
  <link name="forearm">
    <collision>
      <origin xyz="0 0 0.11"/>
      <geometry><cylinder radius="0.035" length="0.22"/></geometry>
    </collision>
  </link>
  <link name="wrist">
    <collision>
      <origin xyz="0 0 0.035"/>
      <geometry><cylinder radius="0.03" length="0.07"/></geometry>
    </collision>
  </link>
  <link name="hand">
    <collision>
      <origin xyz="0 0 0.025"/>
      <geometry><box size="0.05 0.13 0.05"/></geometry>
    </collision>
  </link>
  <link name="left_finger">
    <collision>
      <origin xyz="0 0.006 0.035"/>
      <geometry><box size="0.02 0.012 0.07"/></geometry>
    </collision>
  </link>
  <link name="right_finger">
    <collision>
      <origin xyz="0 -0.006 0.035"/>
      <geometry><box size="0.02 0.012 0.07"/></geometry>
    </collision>
  </link>
  <link name="tool"/>
  <joint name="lift" type="prismatic">
    <parent link="base"/>
    <child link="lift"/>
    <origin xyz="0 0 0.21"/>
    <axis xyz="0 0 1"/>
    <limit lower="0" upper="0.18" effort="50" velocity="0.2"/>
  </joint>
  <joint name="pan" type="revolute">
    <parent link="lift"/>
    <child link="turret"/>
    <origin xyz="0 0 0.2"/>
    <axis xyz="0 0 1"/>
    <limit lower="-3" upper="3" effort="50" velocity="2"/>
  </joint>
  <joint name="shoulder" type="revolute">
    <parent link="turret"/>
    <child link="upper_arm"/>
    <origin xyz="0 0 0.1"/>
    <axis xyz="0 1 0"/>
    <limit lower="-1.9" upper="1.9" effort="50" velocity="2"/>
  </joint>
  <joint name="elbow" type="revolute">
    <parent link="upper_arm"/>
    <child link="elbow"/>
    <origin xyz="0 0 0.38"/>
    <axis xyz="0 1 0"/>
    <limit lower="-2.4" upper="2.4" effort="50" velocity="2"/>
  </joint>
  <joint name="forearm_roll" type="revolute">
    <parent link="elbow"/>
    <child link="forearm"/>
    <origin xyz="0 0 0.12"/>
    <axis xyz="0 0 1"/>
    <limit lower="-3" upper="3" effort="50" velocity="2.5"/>
  </joint>
  <joint name="wrist_flex" type="revolute">
    <parent link="forearm"/>
    <child link="wrist"/>
    <origin xyz="0 0 0.22"/>
    <axis xyz="0 1 0"/>
    <limit lower="-2" upper="2" effort="50" velocity="2.5"/>
  </joint>
  <joint name="wrist_roll" type="continuous">
    <parent link="wrist"/>
    <child link="hand"/>
    <origin xyz="0 0 0.07"/>
    <axis xyz="0 0 1"/>
  </joint>
  <joint name="left_finger" type="prismatic">
    <parent link="hand"/>
    <child link="left_finger"/>
    <origin xyz="0 0 0.05"/>
    <axis xyz="0 1 0"/>
    <limit lower="0" upper="0.05" effort="50" velocity="0.1"/>
  </joint>
  <joint name="right_finger" type="prismatic">
    <parent link="hand"/>
    <child link="right_finger"/>
    <origin xyz="0 0 0.05"/>
    <axis xyz="0 -1 0"/>
    <limit lower="0" upper="0.05" effort="50" velocity="0.1"/>
  </joint>
  <joint name="tool" type="fixed">
    <parent link="hand"/>
    <child link="tool"/>
    <origin xyz="0 0 0.1"/>
  </joint>
</robot>
