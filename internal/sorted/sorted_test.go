package sorted

import (
	"slices"
	"testing"
)

func TestKeysComeInOrder(t *testing.T) {
	if got := Keys(map[uint16]bool{4094: true, 1: false, 256: true, 10: true}); !slices.Equal(got, []uint16{1, 10, 256, 4094}) {
		t.Errorf("got %v", got)
	}
}
