// Package keyvalet holds the manual, which the broker serves at /docs. It is here because a package embeds only what is below it.
package keyvalet

import "embed"

// Manual is the README, the pages in docs/, and the files that they link to.
//
//go:embed README.md SECURITY.md CONTRIBUTING.md LICENSE docs schemas/*.json examples
var Manual embed.FS
