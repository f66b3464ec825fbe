#!/bin/sh
# Stands in for ssh: runs a command on a node of the cluster that namespaces.py made.
# usage: enter_node.sh ADDRESS COMMAND...
node="$DCP_NAMESPACE_PREFIX-${1##*.}"
shift
# A host name of its own makes MPI take each namespace for a machine.
exec ip netns exec "$node" unshare --uts sh -c "hostname $node; exec sh -c \"\$0\"" "$*"
