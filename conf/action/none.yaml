# Even cyclic shifts, by the fast path. For a class of one's own, give action._target_=module.Class.
_target_: null
