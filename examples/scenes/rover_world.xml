<mujoco>
  <include file="rover.xml"/>
  <worldbody>
    <geom pos="-0.9 -0.8 0.2" size="0.05 1.7 0.2"/>
    <geom pos="0.9 0.9 0.2" size="0.05 1.6 0.2"/>
  </worldbody>
</mujoco>
