//! Internal to rightlink: the group-commit log
