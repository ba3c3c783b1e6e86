"""Raw volumes, which appear on a machine as block devices.

A raw volume holds one file. To attach it, `raw` serves an ordinary mount of the volume in a private
directory, and a Linux loop device is put over that file. So a raw volume fails over as any other
does. Start with `attachment`, which ties the mount, the device and its name together.
"""
