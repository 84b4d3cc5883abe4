// What the pages use of the ubus object's answers. The rows are those of snoopd's --json.

interface Answer<Row> {
  rows: Row[];
  /** Counts the rows that did not fit too. */
  total: number;
  error?: string;
  stopped?: true;
}

interface Place {
  bridge: string;
  vlan: number;
  port: string;
}

interface Querier extends Place {
  address: string | null;
  host_name?: string;
  self: boolean;
  version: string;
}

interface Status {
  bridge: string;
  mode: "snoop" | "observe";
  pruning: boolean;
  reason: string;
  incomplete: string;
  queriers: Querier[];
  router_ports: string[];
  groups: number;
  memberships: number;
  listeners: number;
  ports: { port: string; status: string }[];
  chip: { ports: string[]; reason: string } | null;
  problems: { check: string }[];
}

interface Membership extends Place {
  group: string;
  group_name?: string;
  mode: "include" | "exclude";
  sources: string[];
  listeners: number;
  static: boolean;
}

interface Listener extends Place {
  address: string | null;
  mac: string;
  host_name?: string;
  group: string;
  group_name?: string;
}

interface Finding extends Place {
  severity: "problem" | "note";
  summary: string;
  meaning: string;
  fix: string;
  commands: string[];
}
