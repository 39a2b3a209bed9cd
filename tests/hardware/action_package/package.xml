<package format="3">
  <name>control_msgs</name><version>0.0.0</version>
  <description>The fields of FollowJointTrajectory that the tests need.</description>
  <maintainer email="none@example.com">cmax-jax</maintainer><license>MIT</license>
  <buildtool_depend>ament_cmake</buildtool_depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
</package>
