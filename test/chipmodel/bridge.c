// The driver's side of switchdev: what the bridge tells the chip.
#include <net/switchdev.h>

#include "chip.h"

static bool is_port(const struct net_device *dev)
{
	return port_of(dev);
}

static int change_group(struct net_device *dev, const void *context, const struct switchdev_obj *object,
			int (*change)(struct chip *, const u8 *, u16, u32))
{
	const struct switchdev_obj_port_mdb *mdb = SWITCHDEV_OBJ_PORT_MDB(object);
	struct port *port = port_of(dev);
	u32 bit;
	int err;

	if (context && context != port) // a replay for another port of the bond
		return 0;
	if (port->chip->traits & TAKES_NO_ENTRIES)
		return -EOPNOTSUPP;
	if (object->id == SWITCHDEV_OBJ_ID_PORT_MDB && object->orig_dev == port->bridge_port)
		bit = port_bit(port);
	else if (object->id == SWITCHDEV_OBJ_ID_HOST_MDB && object->orig_dev == port->bridge)
		bit = BIT(CPU_PORT);
	else
		return -EOPNOTSUPP;
	spin_lock_bh(&chips_lock);
	err = change(port->chip, mdb->addr, mdb->vid, bit);
	spin_unlock_bh(&chips_lock);
	return err;
}

static int add_object(struct net_device *dev, const void *context, const struct switchdev_obj *object,
		      struct netlink_ext_ack *extack)
{
	return change_group(dev, context, object, add_to_group);
}

static int delete_object(struct net_device *dev, const void *context, const struct switchdev_obj *object)
{
	return change_group(dev, context, object, remove_from_group);
}

// Like DSA, this takes no notice of router ports, nor of whether the bridge snoops.
static int set_attribute(struct net_device *dev, const void *context, const struct switchdev_attr *attribute,
			 struct netlink_ext_ack *extack)
{
	struct port *port = port_of(dev);

	if (attribute->id != SWITCHDEV_ATTR_ID_PORT_STP_STATE || attribute->orig_dev != port->bridge_port)
		return -EOPNOTSUPP;
	spin_lock_bh(&chips_lock);
	port->stp_state = attribute->u.stp_state;
	if (port->stp_state != BR_STATE_LEARNING && port->stp_state != BR_STATE_FORWARDING)
		forget_stations(port);
	spin_unlock_bh(&chips_lock);
	return 0;
}

static int on_request(struct notifier_block *block, unsigned long event, void *info)
{
	struct net_device *dev = switchdev_notifier_info_to_dev(info);

	if (event == SWITCHDEV_PORT_OBJ_ADD)
		return notifier_from_errno(switchdev_handle_port_obj_add(dev, info, is_port, add_object));
	if (event == SWITCHDEV_PORT_OBJ_DEL)
		return notifier_from_errno(switchdev_handle_port_obj_del(dev, info, is_port, delete_object));
	if (event == SWITCHDEV_PORT_ATTR_SET)
		return notifier_from_errno(switchdev_handle_port_attr_set(dev, info, is_port, set_attribute));
	return NOTIFY_DONE;
}

// is_behind_cpu reports whether dev is a bridge of the chip's, or one of that bridge's other ports.
static bool is_behind_cpu(struct chip *chip, struct net_device *dev)
{
	struct net_device *bridge = netif_is_bridge_master(dev) ? dev : netdev_master_upper_dev_get_rcu(dev);
	struct port *port;
	bool ours = false;

	for_each_port(port, chip) {
		if (port->bridge_port == dev)
			return false;
		ours |= bridge && port->bridge == bridge;
	}
	return ours;
}

// The CPU port learns nothing from frames for one port. It gets the stations that the bridge finds elsewhere.
static int on_station(struct notifier_block *block, unsigned long event, void *info)
{
	const struct switchdev_notifier_fdb_info *fdb = container_of(info, struct switchdev_notifier_fdb_info, info);
	struct chip *chip;
	struct row *row;

	if (event != SWITCHDEV_FDB_ADD_TO_DEVICE && event != SWITCHDEV_FDB_DEL_TO_DEVICE)
		return NOTIFY_DONE;
	rcu_read_lock();
	spin_lock_bh(&chips_lock);
	list_for_each_entry(chip, &chips, list) {
		if (!is_behind_cpu(chip, fdb->info.dev))
			continue;
		row = find_row(chip->stations, MAX_STATIONS, fdb->addr, fdb->vid);
		if (event == SWITCHDEV_FDB_ADD_TO_DEVICE)
			learn_station(chip, fdb->addr, fdb->vid, BIT(CPU_PORT));
		else if (row)
			row->ports &= ~BIT(CPU_PORT);
	}
	spin_unlock_bh(&chips_lock);
	rcu_read_unlock();
	return NOTIFY_DONE;
}

static struct notifier_block requests = { .notifier_call = on_request };
static struct notifier_block stations = { .notifier_call = on_station };

static void set_bridge(struct port *port, struct net_device *bridge_port)
{
	spin_lock_bh(&chips_lock);
	port->bridge_port = bridge_port;
	port->bridge = bridge_port ? netdev_master_upper_dev_get(bridge_port) : NULL;
	port->stp_state = bridge_port ? br_port_get_stp_state(bridge_port) : BR_STATE_DISABLED;
	forget_stations(port);
	spin_unlock_bh(&chips_lock);
}

// join offloads a port if it, or its bond, has become a port of a bridge.
static int join(struct port *port)
{
	struct net_device *bridge_port = port->near, *master = netdev_master_upper_dev_get(bridge_port);
	int err;

	if (master && netif_is_lag_master(master)) {
		bridge_port = master;
		master = netdev_master_upper_dev_get(bridge_port);
	}
	if (!master || !netif_is_bridge_master(master))
		return 0;
	set_bridge(port, bridge_port);
	port->joining = true;
	err = switchdev_bridge_port_offload(bridge_port, port->near, port, &stations, &requests,
					    port->chip->traits & REPLICATES, NULL);
	port->joining = false;
	if (err)
		set_bridge(port, NULL);
	return err;
}

static void leave(struct port *port)
{
	switchdev_bridge_port_unoffload(port->bridge_port, port, &stations, &requests);
	set_bridge(port, NULL);
}

static int on_device(struct notifier_block *block, unsigned long event, void *info)
{
	const struct netdev_notifier_changeupper_info *change = info;
	struct net_device *dev = netdev_notifier_info_to_dev(info);
	struct chip *chip;
	struct port *port;
	int err = 0;

	if ((event != NETDEV_CHANGEUPPER && event != NETDEV_PRECHANGEUPPER) || !change->master)
		return NOTIFY_DONE;
	list_for_each_entry(chip, &chips, list) {
		for_each_port(port, chip) {
			if (!port->near || (dev != port->near && dev != netdev_master_upper_dev_get(port->near)))
				continue;
			if (event == NETDEV_CHANGEUPPER && change->linking && !port->bridge)
				err = err ?: join(port);
			else if (event == NETDEV_PRECHANGEUPPER && !change->linking && port->bridge)
				leave(port);
		}
	}
	return notifier_from_errno(err);
}

static struct notifier_block devices = { .notifier_call = on_device };

int follow_bridges(void)
{
	int err = register_netdevice_notifier(&devices) ?: register_switchdev_notifier(&stations) ?:
		  register_switchdev_blocking_notifier(&requests);

	if (err)
		unfollow_bridges();
	return err;
}

void unfollow_bridges(void)
{
	unregister_switchdev_blocking_notifier(&requests);
	unregister_switchdev_notifier(&stations);
	unregister_netdevice_notifier(&devices);
}
