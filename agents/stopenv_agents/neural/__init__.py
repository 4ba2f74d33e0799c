"""What the neural agents share. Training needs torch; a trained network needs only numpy."""
