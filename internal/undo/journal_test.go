package undo

import (
	"errors"
	"maps"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/bpf"
)

const journalBridge = 4

func entryKey(port int, vlan uint16, group string) bpf.Key {
	return bpf.Key{Port: port, VLAN: vlan, Group: netip.MustParseAddr(group)}
}

func setOf(keys ...bpf.Key) (set keySet) {
	for _, key := range keys {
		set.add(pack(key))
	}
	return set
}

func folderWith(t *testing.T, name, text string) Dir {
	t.Helper()
	dir := Dir(t.TempDir())
	if err := dir.Replace(name, []byte(text)); err != nil {
		t.Fatal(err)
	}
	return dir
}

// journalOf opens a journal that a predecessor left with the given text.
func journalOf(t *testing.T, text string) *Journal {
	t.Helper()
	j, err := OpenJournal(folderWith(t, JournalFile("br0"), text), "br0", journalBridge)
	if err != nil {
		t.Fatal(err)
	}
	return j
}

// afterCrash returns what a successor would find now.
func afterCrash(t *testing.T, j *Journal) keySet {
	t.Helper()
	successor := &Journal{files: j.files, name: j.name, header: j.header, own: keySet{}}
	if err := successor.read(); err != nil {
		t.Fatal(err)
	}
	return successor.own
}

func TestAVersion1JournalOpens(t *testing.T) {
	j := journalOf(t, contents(t, version1, JournalFile("br0")))
	want := setOf(entryKey(6, 10, "ff15::1:1"), entryKey(6, 4094, "239.1.0.2"), entryKey(7, 0, "239.1.0.1"))
	if !maps.Equal(j.own, want) {
		t.Errorf("got %v, want %v", j.own, want)
	}
}

func TestAJournalClaimsNothingThatItCannotRead(t *testing.T) {
	const header, good = "snoopd entries 1 4\n", "+ 5 0 239.1.0.1\n"
	one := setOf(entryKey(5, 0, "239.1.0.1"))
	for text, want := range map[string]keySet{
		"":                                   nil,
		good:                                 nil,
		"snoopd entries 1 40\n" + good:       nil,
		"snoopd entries 99 4\n" + good:       nil,
		header + good + "+ 5 0 239.1.0.2":    one, // it may have been 239.1.0.25
		header + "+ 5 4096 ff15::1\n" + good: one,
		header + "+ x 0 ff15::1\n\n+ 5 0 group\n* 5 0 ff15::1\n+ 5 0\n" + good: one,
	} {
		if got := journalOf(t, text).own; !maps.Equal(got, want) {
			t.Errorf("%q: got %v, want %v", text, got, want)
		}
	}
}

func TestAJournalCoversTheKernelsEntriesAtEveryStepAndStaysShort(t *testing.T) {
	const ports, batches = 20, 1500
	j, random := journalOf(t, ""), rand.New(rand.NewPCG(1, 2))
	kernel := keySet{}
	for range batches {
		next := maps.Clone(kernel)
		for range 4 {
			key := entryKey(1+random.IntN(ports), 0, "239.1.0.1")
			if _, present := next[pack(key)]; present {
				delete(next, pack(key))
				j.Release(key)
			} else {
				next.add(pack(key))
				j.Claim(key)
			}
		}
		if err := j.WriteClaims(); err != nil {
			t.Fatal(err)
		}
		// A crash during the commit leaves entries from before and after it.
		listed := afterCrash(t, j)
		maps.Copy(kernel, next)
		for key := range kernel {
			if _, found := listed[key]; !found {
				t.Fatalf("%v is not listed", key)
			}
		}
		kernel = next
		if err := j.Settle(); err != nil {
			t.Fatal(err)
		}
		if listed = afterCrash(t, j); !maps.Equal(listed, kernel) {
			t.Fatalf("listed %v, want %v", listed, kernel)
		}
	}
	if lines := strings.Count(contents(t, j.files, j.name), "\n"); lines > 1+2*ports+journalSlack {
		t.Errorf("the file has grown to %d lines", lines)
	}
}

func TestAJournalFollowsTheKernelsRefusals(t *testing.T) {
	j := journalOf(t, "snoopd entries 1 4\n+ 5 0 239.1.0.1\n")
	undeleted, taken := entryKey(5, 0, "239.1.0.1"), entryKey(6, 0, "239.1.0.1")
	j.Release(undeleted)
	j.Claim(taken)
	err := j.WriteClaims()
	if !j.Keep(undeleted) || !j.Retract(taken) || j.Retract(undeleted) {
		t.Error("keep and retract should know just the changes of this batch")
	}
	if err := errors.Join(err, j.Settle()); err != nil {
		t.Fatal(err)
	}
	if got := afterCrash(t, j); !maps.Equal(got, setOf(undeleted)) {
		t.Errorf("listed %v, want only %v", got, undeleted)
	}
}

func TestAJournalMakesUpForAFailedWrite(t *testing.T) {
	j := journalOf(t, "")
	first, second := entryKey(5, 0, "239.1.0.1"), entryKey(6, 0, "239.1.0.1")
	_ = j.files.Remove(j.name)
	j.Claim(first)
	if err := j.WriteClaims(); err == nil {
		t.Fatal("wrote to a missing file")
	}
	j.Claim(second)
	if err := j.WriteClaims(); err != nil {
		t.Fatal(err)
	}
	if got := afterCrash(t, j); !maps.Equal(got, setOf(first, second)) {
		t.Errorf("listed %v, want both", got)
	}
}

func FuzzJournal(f *testing.F) {
	whole := contents(f, version1, JournalFile("br0"))
	f.Add(whole)
	header, _, _ := strings.Cut(whole, "\n")
	f.Fuzz(func(t *testing.T, text string) {
		j := &Journal{files: folderWith(t, "entries", text), name: "entries", header: header + "\n"}
		if err := errors.Join(j.read(), j.rewrite()); err != nil {
			t.Fatal(err)
		}
		if again := afterCrash(t, j); !maps.Equal(again, j.own) {
			t.Errorf("wrote %v and read %v", j.own, again)
		}
	})
}

func TestAJournalForgetsWhatTheLatestDumpLacksAndNobodyWants(t *testing.T) {
	j := journalOf(t, "snoopd entries 1 4\n+ 5 0 239.1.0.1\n+ 6 0 ff05::1\n+ 7 0 239.1.0.1\n")
	present, wanted := entryKey(5, 0, "239.1.0.1"), entryKey(6, 0, "ff05::1")
	j.Confirm(present)
	for _, want := range []keySet{setOf(present, wanted), setOf(wanted)} {
		j.ForgetUnconfirmed(func(key bpf.Key) bool { return key == wanted })
		if err := j.Settle(); err != nil {
			t.Fatal(err)
		}
		if got := afterCrash(t, j); !maps.Equal(got, want) {
			t.Errorf("listed %v, want %v", got, want)
		}
	}
}
