"""Writes the table of pushes that ships with the pushing domain, from MJX."""

import numpy as np

from cmax_domains.pushing import push_table

if __name__ == "__main__":
    np.save(push_table.FILE, push_table.simulated(np.arange(push_table.CLASSES)))
