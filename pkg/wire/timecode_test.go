package wire

import "testing"

func TestFloatCodesRoundToTheirNeighbours(t *testing.T) {
	for c, last := range map[floatCode]int{float8: 0xff, float16: 0xffff} {
		if got := c.decode(uint16(last)); got != c.largest() {
			t.Errorf("code %#x is %d, want %d", last, got, c.largest())
		}
		for i := range last {
			code := uint16(i)
			low, high := c.decode(code), c.decode(code+1)
			if low >= high || c.floor(low) != code || c.floor(high-1) != code || c.ceil(low) != code || c.ceil(low+1) != code+1 {
				t.Fatalf("codes %#x and %#x do not enclose %d to %d", code, code+1, low, high)
			}
		}
	}
}
