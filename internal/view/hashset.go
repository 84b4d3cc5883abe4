package view

// hashSet counts things by their 64-bit hashes, in a quarter of the memory that a map of them takes.
type hashSet struct {
	slots []uint64 // zero is free
	size  int
}

// newHashSet leaves room, so that it seldom has to grow.
func newHashSet(expected int) *hashSet {
	return &hashSet{slots: make([]uint64, expected+expected/2+64)}
}

func (s *hashSet) add(hash uint64) {
	hash = max(hash, 1)
	i := int(hash % uint64(len(s.slots)))
	for s.slots[i] != 0 {
		if s.slots[i] == hash {
			return
		}
		i = (i + 1) % len(s.slots)
	}
	s.slots[i] = hash
	if s.size++; s.size > len(s.slots)-len(s.slots)/8 {
		s.grow()
	}
}

func (s *hashSet) grow() {
	old := s.slots
	*s = *newHashSet(len(old))
	for _, hash := range old {
		if hash != 0 {
			s.add(hash)
		}
	}
}
