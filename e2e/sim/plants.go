package main

import (
	"fmt"
	"slices"
)

// A plant is a fault that is put into the product, to show that the simulator finds it.
type plant struct {
	name  string
	edits []edit
}

var plants = []plant{}

func plantsNamed(name string) ([]plant, error) {
	var names []string
	for _, p := range plants {
		names = append(names, p.name)
	}
	if i := slices.Index(names, name); i >= 0 {
		return plants[i : i+1], nil
	} else if name == "all" {
		return plants, nil
	}
	return nil, fmt.Errorf("there is no fault %q to plant, but only %v", name, names)
}
