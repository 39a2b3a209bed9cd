<mujoco>
  <include file="can.xml"/>
  <worldbody><geom type="capsule" fromto="0.04 -0.1 0.025 0 0.1 0.025" size="0.025"/></worldbody>
</mujoco>
