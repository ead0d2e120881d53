package shm

// LoadFence keeps earlier plain loads ahead of later loads of words. x86 never
// reorders loads, and the compiler moves none past an atomic one.
func LoadFence() {}
