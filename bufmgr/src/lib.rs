//! Internal to rightlink: the buffer manager, page map and checkpoints
