//go:build !race

package e2e

import "os"

// KEYVALET_TEST_RACE builds only the binary with the detector, which spares compiling these tests and their SDKs a second time.
var raceDetector = os.Getenv("KEYVALET_TEST_RACE") != ""
