<mujoco>
  <include file="cart.xml"/>
  <worldbody><geom type="box" pos="0 0 0.15" size="0.05 0.4 0.15"/></worldbody>
</mujoco>
