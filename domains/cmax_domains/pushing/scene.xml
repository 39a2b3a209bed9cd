<!-- A point gripper and a cube on a table, seen from above. Joints keep both in the plane, and
     their friction loss stands for the table's, so the only contacts are between solids. -->
<mujoco model="pushing">
  <option timestep="0.02" integrator="implicitfast" gravity="0 0 0" jacobian="dense"
          iterations="4" ls_iterations="4" tolerance="1e-2"/>
  <!-- MJX tests only the nearest pairs: obstacles are too far apart to be touched two at once. -->
  <custom><numeric name="max_geom_pairs" data="2"/></custom>
  <default>
    <geom friction="0.5" solref="0.04 1"/>
    <position kp="1500" kv="70" forcerange="-30 30" ctrlrange="-0.44 0.44"/>
    <default class="obstacle"><geom type="box" contype="0" conaffinity="3"/></default>
    <default class="cube_slide">
      <joint type="slide" frictionloss="1" damping="10" range="-0.36 0.36"/>
    </default>
  </default>
  <worldbody>
    <geom class="obstacle" pos="0.05 0 0" size="0.025 0.1 0.05"/>
    <geom class="obstacle" pos="0.375 0 0" size="0.025 0.1 0.05"/>
    <geom class="obstacle" pos="-0.375 0 0" size="0.025 0.1 0.05"/>
    <geom class="obstacle" pos="0.05 0.375 0" size="0.1 0.025 0.05"/>
    <geom class="obstacle" pos="0.05 -0.375 0" size="0.1 0.025 0.05"/>
    <body name="gripper">
      <joint name="gripper_x" type="slide" axis="1 0 0"/>
      <joint name="gripper_y" type="slide" axis="0 1 0"/>
      <geom type="sphere" size="0.015" mass="1" contype="1" conaffinity="0"/>
    </body>
    <body name="cube">
      <joint class="cube_slide" axis="1 0 0"/>
      <joint class="cube_slide" axis="0 1 0"/>
      <joint axis="0 0 1" frictionloss="0.08" damping="0.02"/>
      <geom type="box" size="0.025 0.025 0.025" mass="0.5" contype="2" conaffinity="1"/>
    </body>
  </worldbody>
  <actuator>
    <position joint="gripper_x"/>
    <position joint="gripper_y"/>
  </actuator>
</mujoco>
