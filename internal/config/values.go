package config

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/snoopd/snoopd/pkg/wire"
)

// A parser reads one value. Its error follows the quoted value in a sentence.
type parser[T any] func(text string) (T, error)

// A setter checks an option and stores its value.
type setter func(*option) error

func one[T any](field *T, parse parser[T]) setter {
	return func(o *option) (err error) {
		if o.list {
			return errorAt(o.line, o.key, "takes one value, not a list")
		}
		*field, err = parseItem(o.key, o.items[0], parse)
		return err
	}
}

// list also takes a single value, and "none" for the empty list that UCI cannot write.
func list[T any](field *[]T, parse parser[T]) setter {
	return func(o *option) error {
		*field = nil
		if !o.list && fold(o.items[0].text) == "none" {
			return nil
		}
		for _, it := range o.items {
			value, err := parseItem(o.key, it, parse)
			if err != nil {
				return err
			}
			*field = append(*field, value)
		}
		return nil
	}
}

// allOr reads a list that narrows something. Left empty it would narrow nothing,
// which is the opposite of what "none" and [] say, so that is spelt "all".
func allOr[T any](field *[]T, parse parser[T], instead string) setter {
	return func(o *option) error {
		if !o.list && fold(o.items[0].text) == "all" {
			*field = nil
			return nil
		}
		if err := list(field, parse)(o); err != nil || len(*field) > 0 {
			return err
		}
		return errorAt(o.line, o.key, "cannot be empty: write %q for no limit, or %s", "all", instead)
	}
}

func parseItem[T any](key string, it item, parse parser[T]) (T, error) {
	value, err := parse(strings.TrimSpace(it.text))
	if err != nil {
		return value, errorAt(it.line, key, "%s %v", quote(it.text), err)
	}
	return value, nil
}

// quote makes text from a file safe and short enough for a message.
func quote(text string) string {
	const longest = 60
	if len(text) > longest {
		text = strings.ToValidUTF8(text[:longest], "") + "..."
	}
	return strconv.Quote(text)
}

// orZero lets a word stand for the zero value, which the engine reads as unset.
func orZero[T any](word string, parse parser[T]) parser[T] {
	return func(text string) (value T, err error) {
		if fold(text) == word {
			return value, nil
		}
		if value, err = parse(text); err != nil {
			err = fmt.Errorf("%w, or %q", err, word)
		}
		return value, err
	}
}

func auto[T any](parse parser[T]) parser[T] { return orZero("auto", parse) }

// keyword reads one of the words, which are indexed by their values.
func keyword[T ~uint8](words []string) parser[T] {
	return func(text string) (T, error) {
		i := slices.Index(words, fold(text))
		if i < 0 {
			return 0, mustBe("one of %s", strings.Join(words, ", "))
		}
		return T(i), nil
	}
}

func mustBe(format string, args ...any) error { return fmt.Errorf("must be "+format, args...) }

func boolean(text string) (bool, error) {
	switch fold(text) {
	case "true", "1", "on", "yes", "enabled":
		return true, nil
	case "false", "0", "off", "no", "disabled":
		return false, nil
	}
	return false, mustBe("true or false")
}

func upTo(most int) parser[int] {
	return func(text string) (int, error) {
		n, err := strconv.Atoi(strings.TrimSuffix(text, ".0"))
		if err != nil || n < 1 || n > most {
			return 0, mustBe("a whole number from 1 to %d", most)
		}
		return n, nil
	}
}

func vlanID(text string) (uint16, error) {
	id, err := upTo(4094)(text)
	return uint16(id), err
}

// version reads the number of a protocol version, counted from the oldest.
func version(oldest wire.Version) parser[wire.Version] {
	return func(text string) (wire.Version, error) {
		n, err := upTo(int(wire.IGMPv3-oldest) + 1)(text)
		return oldest + wire.Version(n) - 1, err
	}
}

// duration reads "1m30s" and the like, or a number of seconds.
func duration(least, most time.Duration) parser[time.Duration] {
	return func(text string) (time.Duration, error) {
		text = strings.ReplaceAll(fold(text), " ", "")
		if strings.Trim(text, "+-.0123456789") == "" {
			text += "s"
		}
		d, err := time.ParseDuration(text)
		if err != nil || d < least || d > most {
			return 0, mustBe("a duration from %s to %s", seconds(least), seconds(most))
		}
		return d, nil
	}
}

// wholeSeconds is for a duration that messages carry in seconds.
func wholeSeconds(least, most time.Duration) parser[time.Duration] {
	return func(text string) (time.Duration, error) {
		d, err := duration(least, most)(text)
		if err == nil && d%time.Second != 0 {
			return 0, mustBe("a whole number of seconds")
		}
		return d, err
	}
}

// jitter keeps an explicit zero apart from the engine's zero, which means unset.
func jitter(text string) (time.Duration, error) {
	d, err := duration(0, maxAdvertisementInterval)(text)
	return max(d, time.Nanosecond), err
}

func seconds(d time.Duration) string {
	return strconv.FormatFloat(float64(d.Milliseconds())/1000, 'f', -1, 64) + "s"
}

func address(text string) (netip.Addr, bool) {
	a, err := netip.ParseAddr(text)
	return a, err == nil && a.Zone() == "" && !a.Is4In6()
}

func group(text string) (netip.Addr, error) {
	a, ok := address(text)
	if !ok || !a.IsMulticast() {
		return a, mustBe("a multicast address, such as 239.1.2.3 or ff05::123")
	}
	return a, nil
}

func source(text string) (netip.Addr, error) {
	a, ok := address(text)
	if !ok || !a.IsGlobalUnicast() && !a.IsLinkLocalUnicast() {
		return a, mustBe("a unicast address, such as 192.0.2.1")
	}
	return a, nil
}

func querierIPv4(text string) (netip.Addr, error) {
	a, err := source(text)
	if err != nil || !a.Is4() {
		return a, mustBe("a unicast IPv4 address")
	}
	return a, nil
}

// querierIPv6 is link-local, since hosts ignore other queries (RFC 9777 section 5.1.14).
func querierIPv6(text string) (netip.Addr, error) {
	a, ok := address(text)
	if !ok || !a.Is6() || !a.IsLinkLocalUnicast() {
		return a, mustBe("a link-local IPv6 address, such as fe80::1")
	}
	return a, nil
}

// prefix also reads a single address, and drops the bits past the length.
func prefix(text string) (netip.Prefix, bool) {
	if a, ok := address(text); ok {
		return netip.PrefixFrom(a, a.BitLen()), true
	}
	p, err := netip.ParsePrefix(text)
	return p.Masked(), err == nil && !p.Addr().Is4In6()
}

var multicastSpace = []netip.Prefix{netip.MustParsePrefix("224.0.0.0/4"), netip.MustParsePrefix("ff00::/8")}

func groupPrefix(text string) (netip.Prefix, error) {
	p, ok := prefix(text)
	if !ok || !slices.ContainsFunc(multicastSpace, p.Overlaps) {
		return p, mustBe("a multicast address or prefix, such as 239.0.0.0/8 or ff05::/16")
	}
	return p, nil
}

func network(text string) (netip.Prefix, error) {
	p, ok := prefix(text)
	if !ok || p.Addr().IsMulticast() {
		return p, mustBe("a unicast network, such as 192.0.2.0/24")
	}
	return p, nil
}

func notInNames(r rune) bool {
	return r == '/' || r == ':' || r == unicode.ReplacementChar || unicode.IsSpace(r) || !unicode.IsPrint(r)
}

func portPattern(text string) (string, error) {
	if _, err := matchGlob(text, ""); err != nil || text == "" || strings.ContainsFunc(text, notInNames) {
		return "", mustBe("one interface name or glob, such as lan1, lan* or lan[1-3]")
	}
	return text, nil
}
