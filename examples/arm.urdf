<?xml version="1.0"?>
<!-- Five joints on a table. -->
<robot name="arm">
  <link name="table">
    <collision>
      <origin xyz="0 0 -0.02"/>
      <geometry><box size="1.6 1.6 0.04"/></geometry>
    </collision>
  </link>
  <link name="turret">
    <collision>
      <origin xyz="0 0 0.1" rpy="0 0 0"/>
      <geometry><cylinder radius="0.05" length="0.18"/></geometry>
    </collision>
  </link>
  <link name="upper">
    <collision>
      <origin xyz="0 0 0.2" rpy="0 0 0"/>
      <geometry><cylinder radius="0.035" length="0.34"/></geometry>
    </collision>
  </link>
  <link name="elbow">
    <collision>
      <origin xyz="0 0 0.08" rpy="0 0 0"/>
      <geometry><cylinder radius="0.03" length="0.1"/></geometry>
    </collision>
  </link>
  <link name="fore">
    <collision>
      <origin xyz="0 0 0.08" rpy="0 0 0"/>
      <geometry><cylinder radius="0.03" length="0.16"/></geometry>
    </collision>
  </link>
  <link name="hand">
    <collision>
      <origin xyz="0 0 0.08" rpy="0 0 0"/>
      <geometry><cylinder radius="0.02" length="0.1"/></geometry>
    </collision>
  </link>
  <link name="tool"/>
  <joint name="pan" type="revolute">
    <parent link="table"/><child link="turret"/>
    <origin xyz="0 0 0"/><axis xyz="0 0 1"/>
    <limit lower="-2.9" upper="2.9" effort="30" velocity="1"/>
  </joint>
  <joint name="lift" type="revolute">
    <parent link="turret"/><child link="upper"/>
    <origin xyz="0 0 0.2"/><axis xyz="0 1 0"/>
    <limit lower="-1.7" upper="1.7" effort="30" velocity="1"/>
  </joint>
  <joint name="bend" type="revolute">
    <parent link="upper"/><child link="elbow"/>
    <origin xyz="0 0 0.4"/><axis xyz="0 1 0"/>
    <limit lower="-2.4" upper="2.4" effort="30" velocity="1"/>
  </joint>
  <joint name="roll" type="revolute">
    <parent link="elbow"/><child link="fore"/>
    <origin xyz="0 0 0.14"/><axis xyz="0 0 1"/>
    <limit lower="-2.9" upper="2.9" effort="30" velocity="1"/>
  </joint>
  <joint name="flex" type="revolute">
    <parent link="fore"/><child link="hand"/>
    <origin xyz="0 0 0.18"/><axis xyz="0 1 0"/>
    <limit lower="-1.9" upper="1.9" effort="30" velocity="1"/>
  </joint>
  <joint name="mount" type="fixed">
    <parent link="hand"/><child link="tool"/>
    <origin xyz="0 0 0.13"/>
  </joint>
</robot>
