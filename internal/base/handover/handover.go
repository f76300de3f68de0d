// Package handover passes an open TCP connection to another process on the same machine, through a Unix socket.
//
// `keyvalet run` and `keyvalet connect` give a local broker their clients' connections in this way, and so need not copy every byte.
package handover

// Protocol is the value of the Upgrade header with which a request asks to hand a connection over.
const Protocol = "keyvalet-handover"
