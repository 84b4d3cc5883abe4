package memory

import (
	"fmt"
	"os"
	"testing"
)

func TestALimitIsHalvedWithTheRAM(t *testing.T) {
	for megabytes, want := range map[uint64]int{0: 4096, 27: 4096, 41: 4096, 64: 4096, 120: 8192, 245: 16384, 512: 32768, 900: 65536, 1 << 20: 65536} {
		if got := share(65536, megabytes<<20); got != want {
			t.Errorf("with %d MB the limit is %d, want %d", megabytes, got, want)
		}
	}
}

func TestTheRAMIsCountedInBytes(t *testing.T) {
	text, err := os.ReadFile("/proc/meminfo")
	if err != nil {
		t.Skip(err)
	}
	// A container may be shown less than the machine has.
	var kilobytes uint64
	if _, err := fmt.Sscanf(string(text), "MemTotal: %d", &kilobytes); err != nil || total() < min(kilobytes<<10, ample) {
		t.Errorf("the box has %d bytes, but /proc/meminfo says %d kB (%v)", total(), kilobytes, err)
	}
}
