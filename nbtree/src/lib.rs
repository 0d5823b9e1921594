//! Internal to rightlink: the Lehman-Yao B-link tree
