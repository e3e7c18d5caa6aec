name: adam
temper: false
