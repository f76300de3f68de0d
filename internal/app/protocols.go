package app

import (
	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

// protocols returns the protocols of databases and SSH, by their providers' names.
func protocols() map[string]connection.Protocol {
	all := map[string]connection.Protocol{}
	return all
}
