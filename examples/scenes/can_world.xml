<mujoco>
  <include file="can.xml"/>
  <worldbody><geom type="box" pos="0.02 0 0.05" size="0.02 0.12 0.05" euler="0 0 10"/></worldbody>
</mujoco>
