// The chip's two tables: groups, which the bridge fills, and stations, which it learns.
#include <linux/seq_file.h>
#include <net/switchdev.h>

#include "chip.h"

struct row *find_row(struct row *rows, u32 count, const u8 *mac, u16 vid)
{
	struct row *row;

	for (row = rows; row < rows + count; row++)
		if (row->ports && row->vid == vid && !memcmp(row->mac, mac, ETH_ALEN))
			return row;
	return NULL;
}

static struct row *find_or_claim_row(struct row *rows, u32 count, const u8 *mac, u16 vid)
{
	struct row *row = find_row(rows, count, mac, vid);

	if (row)
		return row;
	for (row = rows; row < rows + count; row++) {
		if (!row->ports) {
			memcpy(row->mac, mac, ETH_ALEN);
			row->vid = vid;
			return row;
		}
	}
	return NULL;
}

// Only the CPU port is counted. A user port is one bit, however many groups share the MAC address.
int add_to_group(struct chip *chip, const u8 *mac, u16 vid, u32 bit)
{
	struct row *row = find_or_claim_row(chip->groups, chip->capacity, mac, vid);

	chip->requests++;
	if (!row)
		return -ENOSPC;
	row->ports |= bit;
	if (bit == BIT(CPU_PORT))
		row->cpu_references++;
	return 0;
}

int remove_from_group(struct chip *chip, const u8 *mac, u16 vid, u32 bit)
{
	struct row *row = find_row(chip->groups, chip->capacity, mac, vid);

	if (bit == BIT(CPU_PORT)) {
		if (!row || !row->cpu_references)
			return -ENOENT;
		if (--row->cpu_references)
			return 0;
	}
	if (row)
		row->ports &= ~bit;
	return 0;
}

void learn_station(struct chip *chip, const u8 *mac, u16 vid, u32 bit)
{
	struct row *row = find_or_claim_row(chip->stations, MAX_STATIONS, mac, vid);

	if (row)
		row->ports = bit;
}

void forget_stations(struct port *port)
{
	int i;

	for (i = 0; i < MAX_STATIONS; i++)
		port->chip->stations[i].ports &= ~port_bit(port);
}

// show_groups writes /proc/chipmodel, once the chips have been told all that the bridges have queued.
int show_groups(struct seq_file *file, void *unused)
{
	struct chip *chip;
	struct row *row;

	rtnl_lock();
	switchdev_deferred_process();
	spin_lock_bh(&chips_lock);
	list_for_each_entry(chip, &chips, list) {
		seq_printf(file, "%u requests %u\n", chip->id, chip->requests);
		for (row = chip->groups; row < chip->groups + chip->capacity; row++)
			if (row->ports)
				seq_printf(file, "%u group %pm %u %u %u\n", chip->id, row->mac, row->vid, row->ports,
					   row->cpu_references);
	}
	spin_unlock_bh(&chips_lock);
	rtnl_unlock();
	return 0;
}
