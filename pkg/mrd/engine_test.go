package mrd_test

import (
	"errors"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/pkg/mrd"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestReceiveValidatesAddresses(t *testing.T) {
	const local = "192.0.2.9/24"
	all := []wire.Type{wire.Advertisement, wire.Solicitation, wire.Termination}
	fromRouters := []wire.Type{wire.Advertisement, wire.Termination}
	for _, c := range []struct {
		types                        []wire.Type
		network, source, destination string
		want                         error
	}{
		{all, local, "192.0.2.1", "", nil},
		{all, local, "198.51.100.1", "", mrd.ErrSource},
		{all, "", "198.51.100.1", "", nil},
		{all, "2001:db8::/64", "198.51.100.1", "", nil},
		{fromRouters, local, "0.0.0.0", "", mrd.ErrSource},
		{all[1:2], local, "0.0.0.0", "", nil},
		{all, local, "fe80::1", "", nil},
		{all, "2001:db8::/64", "2001:db8::1", "", mrd.ErrSource},
		{all, "", "::", "", mrd.ErrSource},
		{all, "", "::ffff:169.254.0.1", "", mrd.ErrSource},
		{fromRouters, "", "192.0.2.1", "224.0.0.2", mrd.ErrDestination},
		{fromRouters, "", "fe80::1", "ff02::2", mrd.ErrDestination},
		{all[1:2], "", "192.0.2.1", "224.0.0.106", mrd.ErrDestination},
		{all[1:2], "", "fe80::1", "ff02::6a", mrd.ErrDestination},
	} {
		for _, typ := range c.types {
			m := wire.Message{Type: typ, Source: netip.MustParseAddr(c.source)}
			if c.destination != "" {
				m.Destination = netip.MustParseAddr(c.destination)
			}
			w := newWorld(t, wire.FamilyOf(m.Source), mrd.DefaultConfig(), 1)
			if c.network != "" {
				w.SetNetworks([]netip.Prefix{netip.MustParsePrefix(c.network)})
			}
			w.AddPort(w.now, 1)
			w.SetAdvertising(w.now, true)
			w.runTo(10 * sec)
			w.log = nil

			err := w.receive(1, m)
			w.runTo(12 * sec)
			if acted := len(w.log) > 0; !errors.Is(err, c.want) || acted != (c.want == nil) {
				t.Errorf("%v with %+v: error %v, actions %v", typ, c, err, w.log)
			}
		}
	}
}

func TestReceiveIgnoresOtherMessages(t *testing.T) {
	everyWorld(t, mrd.DefaultConfig(), func(w *world) {
		hear(1, 1, wire.Message{Type: wire.Query}, nil)(w)
		if err := w.Receive(w.now, 1, &wire.Message{Type: wire.Termination, Family: 1 - w.family}); err != nil {
			w.t.Fatal(err)
		}
		until(time.Hour)(w)
	})
}

func TestFullPortRefusesOnlyNewNeighbors(t *testing.T) {
	everyWorld(t, mrd.DefaultConfig(), func(w *world) {
		for router := range byte(16) {
			advertisement(1, router, 4*sec)(w)
		}
		hear(1, 16, wire.Message{Type: wire.Advertisement}, mrd.ErrTooManyNeighbors)(w)
		advertisement(2, 16, 20*sec)(w)
		advertisement(1, 3, 20*sec)(w)
		w.runTo(13 * sec)
		variables(1, 2, 125*sec, 2)(w)

		want := []mrd.Neighbor{
			{Port: 1, Address: w.router(2), Expires: w.start.Add(74500 * ms), AdvertisementInterval: 20 * sec, QueryInterval: 125 * sec, Robustness: 2},
			{Port: 1, Address: w.router(3), Expires: w.start.Add(61500 * ms), AdvertisementInterval: 20 * sec},
			{Port: 2, Address: w.router(16), Expires: w.start.Add(61500 * ms), AdvertisementInterval: 20 * sec},
		}
		if got := slices.Collect(w.Neighbors()); !slices.Equal(got, want) {
			w.t.Fatalf("got %v\nwant %v", got, want)
		}
	})
}

// gaps returns the time before each event, the first counted from zero.
func gaps(times []time.Duration) []time.Duration {
	var all []time.Duration
	var last time.Duration
	for _, t := range times {
		all, last = append(all, t-last), t
	}
	return all
}

// checkSpread wants values from low to below high, with both ends in use.
func checkSpread(t *testing.T, what string, values []time.Duration, low, high time.Duration) {
	t.Helper()
	least, most, tenth := slices.Min(values), slices.Max(values), (high-low)/10
	if least < low || least > low+tenth || most >= high || most < high-tenth {
		t.Errorf("%s range from %v to %v, want %v to %v", what, least, most, low, high)
	}
}

func TestDelaysAreRandomWithinTheirBounds(t *testing.T) {
	const text = "1: advertisement 20s 0s 0"
	for configured, jitter := range map[time.Duration]time.Duration{0: 500 * ms, 3 * sec: 3 * sec} {
		var solicitations, initial, periodic, answers []time.Duration
		for seed := range uint64(100) {
			w := newWorld(t, wire.IPv4, mrd.Config{AdvertisementJitter: configured}, seed)
			w.SetAdvertising(w.now, true)
			w.AddPort(w.now, 1)
			w.runTo(7 * sec)
			solicitations = append(solicitations, gaps(w.times("1: solicitation"))...)
			solicitation(1)(w)
			w.runTo(100 * sec)
			times := w.times(text)
			initial = append(initial, gaps(times)[:3]...)
			answers = append(answers, times[3]-7*sec)
			periodic = append(periodic, gaps(times)[4:]...)
		}
		checkSpread(t, "delays of Solicitations", solicitations, 0, sec)
		checkSpread(t, "delays of initial Advertisements", initial, 0, 2*sec)
		checkSpread(t, "delays of answers", answers, 0, 2*sec)
		checkSpread(t, "periods", periodic, 20*sec-jitter, 20*sec+jitter)
	}
}

// busiestSecond returns the most events in any one second.
func busiestSecond(times []time.Duration) int {
	slices.Sort(times)
	most := 0
	for i, t := range times {
		end, _ := slices.BinarySearch(times, t+sec)
		most = max(most, end-i)
	}
	return most
}

func TestFloodCannotExceedTheRates(t *testing.T) {
	for _, rate := range []int{1, 2, 10} {
		cfg := mrd.Config{MaxMessageRate: rate, MaxInitialAdvertisementInterval: ms, MaxInitialAdvertisements: 30}
		everyWorld(t, cfg, func(w *world) {
			w.SetAdvertising(w.now, true)
			for at := 50 * ms; at < 10*sec; at += 50 * ms {
				termination(1, 1)(w)
				solicitation(1)(w)
				w.runTo(at)
			}
			solicitations, advertisements := w.times("1: solicitation"), w.times("1: advertisement 20s 0s 0")
			if got := busiestSecond(solicitations); got > 3 || rate == 10 && got != 3 {
				w.t.Fatalf("rate %d: %d Solicitations in a second", rate, got)
			}
			if got := busiestSecond(slices.Concat(solicitations, advertisements)); got != rate {
				w.t.Fatalf("rate %d: %d messages in a second", rate, got)
			}
			if len(advertisements) < 9 {
				w.t.Fatalf("rate %d: Solicitations crowded out Advertisements: %v", rate, w.log)
			}
		})
	}
}

func TestFastTerminationWaitsForTheLastAnswer(t *testing.T) {
	everyWorld(t, mrd.Config{FastTermination: true, MaxMessageRate: 1}, func(w *world) {
		advertisement(1, 1, 20*sec)(w)
		termination(1, 2)(w) // uses up the rate
		termination(1, 1)(w)
		w.runTo(time.Minute)
		if got, want := w.times("1: r1 gone"), []time.Duration{5100 * ms}; !slices.Equal(got, want) {
			w.t.Fatalf("gone at %v, want %v: %v", got, want, w.log)
		}
	})
}

func TestNeighborsMatchANaiveModel(t *testing.T) {
	type key struct {
		port    uint32
		address netip.Addr
	}
	random := rand.New(rand.NewPCG(7, 7))
	w := newWorld(t, wire.IPv6, mrd.DefaultConfig(), 7)
	added, model := map[uint32]bool{}, map[key]time.Time{}
	for at := time.Duration(0); at < 5*time.Minute; at += time.Duration(random.IntN(200)) * ms {
		w.runTo(at)
		port, router := random.Uint32N(30), byte(random.IntN(4))
		switch choice := random.IntN(20); {
		case !added[port]:
			w.AddPort(w.now, port)
			added[port] = true
		case choice == 0:
			w.RemovePort(port)
			added[port] = false
		case choice == 1:
			w.SetAdvertising(w.now, router < 2)
		case choice < 5:
			termination(port, router)(w)
		default:
			interval := time.Duration(4+random.IntN(10)) * sec
			advertisement(port, router, interval)(w)
			model[key{port, w.router(router)}] = w.now.Add(interval * 3075 / 1000)
		}

		maps.DeleteFunc(model, func(k key, expires time.Time) bool { return !added[k.port] || !expires.After(w.now) })
		got := map[key]time.Time{}
		for n := range w.Neighbors() {
			got[key{n.Port, n.Address}] = n.Expires
		}
		if !maps.EqualFunc(got, model, time.Time.Equal) {
			t.Fatalf("at %v:\n got %v\nwant %v", at, got, model)
		}
	}
}

func TestOneSeedGivesOneRun(t *testing.T) {
	run := func() []event {
		w := newWorld(t, wire.IPv4, mrd.DefaultConfig(), 1)
		for port := range uint32(50) {
			w.AddPort(w.now, port)
		}
		w.SetAdvertising(w.now, true)
		w.runTo(time.Minute)
		return w.log
	}
	if first, second := run(), run(); !slices.Equal(first, second) {
		t.Errorf("the runs differ:\n%v\n%v", first, second)
	}
}

func BenchmarkReceiveWith1000Ports(b *testing.B) {
	const ports = 1000
	now := time.Unix(0, 0)
	engine := mrd.New(wire.IPv4, mrd.DefaultConfig(), rand.New(rand.NewPCG(1, 1)))
	for port := range uint32(ports) {
		engine.AddPort(now, port)
	}
	m := wire.Message{Type: wire.Advertisement, Source: netip.MustParseAddr("192.0.2.1"), Destination: netip.MustParseAddr("224.0.0.106")}
	b.ReportAllocs()
	for port := uint32(0); b.Loop(); port++ {
		now = now.Add(ms)
		if err := engine.Receive(now, port%ports, &m); err != nil {
			b.Fatal(err)
		}
		engine.Advance(now)
		engine.Flush()
	}
}
