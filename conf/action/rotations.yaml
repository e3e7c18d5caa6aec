# L is the number of shells.
_target_: torchmra.actions.Rotations
degree: 2
