# A shelf with a can to be picked. The lengths are in metres.
world:
  collision_objects:
    - id: floor
      primitives: [{type: box, dimensions: [2.4, 2.4, 0.02]}]
      primitive_poses: [{position: [0, 0, -0.01], orientation: [0, 0, 0, 1]}]
    - id: middle_board
      primitives: [{type: box, dimensions: [0.32, 0.8, 0.025]}]
      primitive_poses: [{position: [0.74, 0, 0.66], orientation: [0, 0, 0, 1]}]
    - id: lower_board
      primitives: [{type: box, dimensions: [0.32, 0.8, 0.025]}]
      primitive_poses: [{position: [0.74, 0, 0.34], orientation: [0, 0, 0, 1]}]
    - id: post
      primitives: [{type: cylinder, dimensions: [0.6, 0.035]}]
      primitive_poses: [{position: [0.42, -0.2, 0.3], orientation: [0, 0, 0, 1]}]
    - id: top_board
      primitives: [{type: box, dimensions: [0.32, 0.8, 0.025]}]
      primitive_poses: [{position: [0.74, 0, 0.98], orientation: [0, 0, 0, 1]}]
    - id: jar
      primitives: [{type: cylinder, dimensions: [0.16, 0.04]}]
      primitive_poses: [{position: [0.64, 0.03, 0.4325], orientation: [0, 0, 0, 1]}]
    - id: back
      primitives: [{type: box, dimensions: [0.02, 0.8, 1]}]
      primitive_poses: [{position: [0.91, 0, 0.5], orientation: [0, 0, 0, 1]}]
    - id: left_side
      primitives: [{type: box, dimensions: [0.32, 0.02, 1]}]
      primitive_poses: [{position: [0.74, 0.41, 0.5], orientation: [0, 0, 0, 1]}]
    - id: right_side
      primitives: [{type: box, dimensions: [0.32, 0.02, 1]}]
      primitive_poses: [{position: [0.74, -0.41, 0.5], orientation: [0, 0, 0, 1]}]
    - id: carton
      primitives: [{type: box, dimensions: [0.12, 0.1, 0.2]}]
      primitive_poses: [{position: [0.72, 0.22, 0.7725], orientation: [0, 0, 0, 1]}]
    - id: can
      primitives: [{type: cylinder, dimensions: [0.12, 0.03]}]
      primitive_poses: [{position: [0.7, 0.2, 0.4125], orientation: [0, 0, 0, 1]}]
