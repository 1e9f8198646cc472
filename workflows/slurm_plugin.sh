#!/usr/bin/env bash
# A SLURM job for each step. Run it on a login node, under tmux or nohup: it stays until the end.
#
#     workflows/slurm_plugin.sh BIDS_DIR OUTPUT_DIR WORK_DIR [options of lica-nipype]
#
# Add --plugin SLURMGraph to queue every step at once. slurm_plugin.yml holds your site's options.
set -euo pipefail
usage="give BIDS_DIR, OUTPUT_DIR and WORK_DIR"

exec lica-nipype "${1:?$usage}" "${2:?$usage}" group --work-dir "${3:?$usage}" \
    --use-plugin "$(dirname "$0")/slurm_plugin.yml" "${@:4}"
