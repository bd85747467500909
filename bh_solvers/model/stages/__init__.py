"""One file for each physical effect. One that can be turned on has `stages_for(experiment)`."""
