_target_: torchmra.actions.Shifts
learn_distribution: false
