#!/bin/bash
# The heat example on a cluster. From the top of the checkout:  sbatch examples/heat.slurm
# Add your site's account and partition, and load the modules that petsc4py and slepc4py were built with.
# Install snappetsc into that Python first:  python -m pip install .
#SBATCH --job-name=snap-heat
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --time=00:30:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

export OMP_NUM_THREADS=1

# One group of ranks a node, so that each solve stays within a node: 8 snapshots take 2 rounds on 4 nodes.
# A job that is requeued keeps its id, and so resumes from its checkpoint. All nodes must see that file.
checkpoint="heat-$SLURM_JOB_ID.checkpoint"
srun python examples/heat.py -n "${GRID:-2000}" -r 8 -checks 3 \
    -snap_partitions "$SLURM_JOB_NUM_NODES" \
    -snap_checkpoint "$checkpoint" \
    -snap_ksp_type cg -snap_pc_type gamg \
    -snap_monitor -log_view "$@"
rm -- "$checkpoint"
