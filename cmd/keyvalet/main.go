// Keyvalet is a credential broker: it keeps API keys and hands out narrow, short-lived grants instead.
package main

import (
	"os"

	"github.com/keyvalet/keyvalet/internal/cli"
)

func main() { os.Exit(cli.Main(os.Args[1:])) }
