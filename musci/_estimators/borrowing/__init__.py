"""The network model: learnt at the sources, adapted to the target, and calibrated there."""
