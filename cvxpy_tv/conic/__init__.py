"""One conic problem at one time: standard form, cones, linear algebra, certificate, cold solves."""
