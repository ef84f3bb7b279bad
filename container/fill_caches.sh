#!/bin/sh
# Runs typical jobs while the image is built. This compiles their numba kernels, and fails the build if they cannot run.
set -eu
export NUMBA_CACHE_DIR=/opt/aslflow/caches/numba
folder=$(mktemp -d)
cd "$folder"
aslflow simulate multi-delay bids --grid 24 24 16 --motion 1 --t1w
aslflow bids bayes participant
aslflow bids nle2 participant --estimator nle2 --ignore anat
cd /
rm -r "$folder"
