package memory

import (
	"bytes"
	"reflect"
	"slices"
	"testing"
)

func TestSparedCodeIsNotColdAndColdCodeStillRuns(t *testing.T) {
	isCold := func(b binary) bool {
		pc := reflect.ValueOf(bytes.Fields).Pointer()
		return slices.ContainsFunc(b.cold, func(s span) bool { return s.start <= pc && pc < s.end })
	}
	bare, sparing := surveyBinary(nil), surveyBinary([]string{"bytes.Fields"})
	if len(bare.cold) == 0 {
		t.Skip("needs a binary that is not relocated")
	}
	if !isCold(bare) || isCold(sparing) || sparing.warm <= bare.warm {
		t.Errorf("without the prefix %+v, and with it %+v", bare, sparing)
	}
	bare.unmapCold()
	if words := bytes.Fields([]byte("a b")); len(words) != 2 {
		t.Errorf("got %q", words)
	}
}
