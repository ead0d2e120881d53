package shm

// LoadFence keeps earlier plain loads ahead of later loads of words.
func LoadFence()
