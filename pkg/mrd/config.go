package mrd

import "time"

// Config holds the variables of RFC 4286 section 3.1. Start from DefaultConfig.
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
