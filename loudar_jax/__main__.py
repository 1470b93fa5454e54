from loudar_jax.cli import main

main()
