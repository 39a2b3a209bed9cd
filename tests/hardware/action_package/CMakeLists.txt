cmake_minimum_required(VERSION 3.21)
project(control_msgs)
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(trajectory_msgs REQUIRED)
rosidl_generate_interfaces(
  control_msgs action/FollowJointTrajectory.action DEPENDENCIES trajectory_msgs)

# The wheels name include folders of the machine that built them.
get_directory_property(targets IMPORTED_TARGETS)
list(FILTER targets INCLUDE REGEX "generator_py$")
set_target_properties(${targets} PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "")
ament_package()
