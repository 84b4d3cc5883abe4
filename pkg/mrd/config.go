package mrd

import "time"

// Config holds the variables of RFC 4286 section 3.1. Start from DefaultConfig.
// An Engine takes the default for a value that is not positive, and holds
// AdvertisementInterval to whole seconds from 4 to 180.
type Config struct {
	AdvertisementInterval time.Duration
	// AdvertisementJitter of zero stands for 2.5 % of the interval.
	AdvertisementJitter             time.Duration
	MaxInitialAdvertisementInterval time.Duration
	MaxInitialAdvertisements        int
	// NeighborDeadInterval of zero derives it from each neighbour's Advertisements.
	NeighborDeadInterval time.Duration
	// MaxMessageRate is in messages a second, per port.
	MaxMessageRate int
	// FastTermination removes a neighbour that sends a Termination and then
	// answers no Solicitation, without waiting for its NeighborDeadInterval.
	FastTermination bool
}

// DefaultConfig returns the RFC's defaults.
func DefaultConfig() Config {
	return Config{
		AdvertisementInterval:           20 * time.Second,
		MaxInitialAdvertisementInterval: 2 * time.Second,
		MaxInitialAdvertisements:        3,
		MaxMessageRate:                  10,
	}
}

// The protocol constants of RFC 4286 section 6.
const (
	maxResponseDelay     = 2 * time.Second
	maxSolicitationDelay = time.Second
	maxSolicitations     = 3
)

// The range of AdvertisementInterval (RFC 4286 section 3.1.1).
const (
	minAdvertisementInterval = 4 * time.Second
	maxAdvertisementInterval = 180 * time.Second
)

// normalized returns c with values that the timers can safely run on.
func (c Config) normalized() Config {
	d := DefaultConfig()
	interval := positiveOr(c.AdvertisementInterval, d.AdvertisementInterval).Round(time.Second)
	interval = min(max(interval, minAdvertisementInterval), maxAdvertisementInterval)
	c.AdvertisementInterval = interval
	c.AdvertisementJitter = min(positiveOr(c.AdvertisementJitter, jitterOf(interval)), interval)
	c.MaxInitialAdvertisementInterval = positiveOr(c.MaxInitialAdvertisementInterval, d.MaxInitialAdvertisementInterval)
	c.MaxInitialAdvertisements = positiveOr(c.MaxInitialAdvertisements, d.MaxInitialAdvertisements)
	c.MaxMessageRate = positiveOr(c.MaxMessageRate, d.MaxMessageRate)
	return c
}

// deadInterval is the NeighborDeadInterval of a neighbour that advertised that
// interval (RFC 4286 section 3.1.5).
func (c Config) deadInterval(advertised time.Duration) time.Duration {
	// Taken at its word, an interval of zero would cut the router off at once.
	advertised = positiveOr(advertised, DefaultConfig().AdvertisementInterval)
	return positiveOr(c.NeighborDeadInterval, 3*(advertised+jitterOf(advertised)))
}

// jitterOf is 2.5 % of an interval (RFC 4286 section 3.1.2).
func jitterOf(interval time.Duration) time.Duration {
	return interval / 40
}

func positiveOr[T int | time.Duration](value, fallback T) T {
	if value > 0 {
		return value
	}
	return fallback
}
