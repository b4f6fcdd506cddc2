"""How programs are compiled and run: threads, devices, random streams and the time loop."""
