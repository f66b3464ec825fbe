"""What the ranks of bench/real_peers.py run."""
