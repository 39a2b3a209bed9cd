<mujoco>
  <include file="crane.xml"/>
  <worldbody><geom type="box" pos="0.55 0 0.2" size="0.2 0.03 0.2"/></worldbody>
</mujoco>
