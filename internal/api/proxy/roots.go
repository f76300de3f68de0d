package proxy

import (
	"io"
	"net/http"
	"strings"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/ca"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
)

// savedRootsLast is how long a saved copy of /ca.pem keeps working, at least.
const savedRootsLast = 2 * ca.Period

const maxRootHosts = 100

// rootCertificates serves the roots of the certificates inside tunnels, limited to the hosts in the query if it names any.
func (d Doors) rootCertificates(w http.ResponseWriter, r *http.Request) {
	hosts, err := namedHosts(r)
	if err != nil {
		wire.Error(w, err)
		return
	}
	roots, err := d.CA.Roots(r.Context(), savedRootsLast, hosts)
	if err != nil {
		wire.Error(w, err)
		return
	}
	w.Header().Set("Content-Type", "application/x-pem-file")
	_, _ = io.WriteString(w, roots) // This fails only if the caller has left.
}

func namedHosts(r *http.Request) (hosts []string, _ error) {
	for _, list := range r.URL.Query()["hosts"] {
		for text := range strings.SplitSeq(list, ",") {
			host, err := catalog.NormalizeHostPattern(text)
			if err != nil {
				return nil, err
			}
			if len(hosts) == maxRootHosts {
				return nil, fault.Invalid("the query names more than %d hosts", maxRootHosts).Try("name a domain, which covers all names below it")
			}
			hosts = append(hosts, host)
		}
	}
	return hosts, nil
}
