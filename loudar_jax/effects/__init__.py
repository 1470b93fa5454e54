"""Effects and damage to put on dry audio: studio chains, distortion, rooms and amplifiers."""
