# From the upper shelf to the can on the lower one, with the fingers open.
group_name: arm
start_state:
  joint_state:
    name: [lift, pan, shoulder, elbow, forearm_roll, wrist_flex, wrist_roll, left_finger, right_finger]
    position: [0.115, -0.359, 0.627, 1.346, 0.03, -0.402, -0.027, 0.04, 0.04]
goal_constraints:
  - joint_constraints:
      - {joint_name: lift, position: 0.0}
      - {joint_name: pan, position: 0.279}
      - {joint_name: shoulder, position: 1.003}
      - {joint_name: elbow, position: 1.365}
      - {joint_name: forearm_roll, position: 0.0}
      - {joint_name: wrist_flex, position: -0.551}
      - {joint_name: wrist_roll, position: 0.0}
