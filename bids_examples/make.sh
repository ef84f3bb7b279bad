#!/bin/sh
# Makes the example datasets, beside this script or in the folder given.
set -eu
cd "${1:-$(dirname "$0")}"
aslflow simulate single-delay single-delay --grid 20 20 12 --repeats 4 --slice-time 0.04 --suppression --t1w
aslflow simulate multi-delay multi-delay --grid 20 20 12 --repeats 2 --lesions
aslflow simulate pasl pasl --grid 20 20 12 --repeats 2
aslflow simulate time-encoded time-encoded --grid 20 20 12 --repeats 2
aslflow simulate look-locker look-locker --grid 14 14 9 --repeats 2 --noise 0.0005
aslflow simulate multi-echo multi-echo --grid 14 14 9 --repeats 1 --noise 0.0001 --suppression
aslflow simulate mrf-asl mrf-asl --grid 16 16 1 --lesions
