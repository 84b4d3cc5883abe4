// A model of a DSA switch chip and its driver. README.md says what it follows.
#pragma once

#include <linux/etherdevice.h>
#include <linux/if_bridge.h>
#include <linux/netdevice.h>
#include <linux/rtnetlink.h>

enum {
	USER_PORTS = 16,
	CPU_PORT = USER_PORTS,
	MAX_GROUPS = 256,
	MAX_STATIONS = 256,
};

// The traits of a chip. internal/lab has the same numbers.
enum {
	TRAPS = 1,	// IGMP and MLD go to the CPU alone
	REPLICATES = 2, // the bridge hands it a frame once for all its ports
	ANONYMOUS = 4,	// only the bridge is told its switch id
	TAKES_NO_ENTRIES = 8,
	LEAVES_FLOODING = 16, // to the bridge, and marks no frame as forwarded
};

// A row of either table is free while it names no port.
struct row {
	u8 mac[ETH_ALEN] __aligned(2);
	u16 vid;
	u32 ports;
	u32 cpu_references;
};

struct port {
	struct chip *chip;
	// The port's own device, and the one at the far end of its cable.
	struct net_device *near, *far;
	// While the port is offloaded: its bridge, and what is a port of that, itself or a bond.
	struct net_device *bridge, *bridge_port;
	u8 stp_state;
	bool joining;
};

struct chip {
	struct list_head list;
	u32 id, traits, capacity;
	u32 devices;
	// How many requests to add a port to a group it has had.
	u32 requests;
	struct port ports[USER_PORTS];
	struct row groups[MAX_GROUPS], stations[MAX_STATIONS];
};

// chips_lock guards the tables. The list and the ports change under it and the RTNL both.
extern spinlock_t chips_lock;
extern struct list_head chips;

#define for_each_port(port, chip) for (port = (chip)->ports; port < (chip)->ports + USER_PORTS; port++)

static inline u32 port_bit(const struct port *port)
{
	return BIT(port - port->chip->ports);
}

// link.c
struct port *port_of(const struct net_device *dev);

// forward.c; both consume the frame, and need chips_lock.
void from_cable(struct port *port, struct sk_buff *skb);
void from_cpu(struct port *port, struct sk_buff *skb);

// table.c; all but the last need chips_lock.
struct row *find_row(struct row *rows, u32 count, const u8 *mac, u16 vid);
int add_to_group(struct chip *chip, const u8 *mac, u16 vid, u32 bit);
int remove_from_group(struct chip *chip, const u8 *mac, u16 vid, u32 bit);
void learn_station(struct chip *chip, const u8 *mac, u16 vid, u32 bit);
void forget_stations(struct port *port);
int show_groups(struct seq_file *file, void *unused);

// bridge.c
int follow_bridges(void);
void unfollow_bridges(void);
